"""A user who knows the truth about an export, and answers fdrflow's questions by it."""

import re
import tomllib

from fdrflow.read.headers import toml_line
from fdrflow.read.questions import BLANK


def fits(offered, true):
    """Say whether an option's keys are these true ones, once its blanks are filled."""
    if isinstance(offered, dict) and isinstance(true, dict):
        return offered.keys() == true.keys() and all(fits(offered[k], true[k]) for k in true)
    return offered in (true, BLANK)


def true_answers(offers, truths):
    """Return the true ones among the offered keys, or else the one that ignores the column."""
    true = [truth for truth in truths if any(fits(offered, truth) for offered in offers)]
    return true or [offered for offered in offers if "ignore" in offered]


def truthful(truths):
    """Return what stands for the terminal. It fails at a question that has no true answer."""

    def ask(question):
        answers = true_answers([option.keys for option in question.options], truths)
        assert answers, question
        return answers[0]

    return ask


def answer_in_file(config, truths):
    """Switch on a true answer under each question."""
    first, *questions = config.read_text().split("[[sources.questions]]\n")
    for question in questions:
        lines = re.findall(r"^# (answer = .*)", question, re.MULTILINE)
        answers = true_answers([tomllib.loads(line)["answer"] for line in lines], truths)
        assert answers, question
        first += f"[[sources.questions]]\n{toml_line('answer', answers[0])}\n{question}"
    config.write_text(first)


def proposals(text):
    """Yield the settings that a message proposes together."""
    for together in re.findall(r"`\w+ = [^`]+`(?: and `\w+ = [^`]+`)*", text):
        yield tomllib.loads("\n".join(re.findall("`([^`]+)`", together)))
    for key, value in re.findall(r'`(\w+)(?: = [^`]+)?`, perhaps to (".*?")', text):
        yield tomllib.loads(f"{key} = {value}")
