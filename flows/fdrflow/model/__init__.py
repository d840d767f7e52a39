"""The business's types and rules, as values. Nothing here reads or writes."""
