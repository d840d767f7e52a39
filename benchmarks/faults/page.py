def tables(t): return [str(t)]
