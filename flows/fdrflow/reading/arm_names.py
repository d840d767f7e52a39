"""How surely an arm's name says that it is the baseline."""

import re
from enum import IntEnum
from functools import lru_cache

from fdrflow.domain.hypotheses import name_key

_PLAIN = {"control", "baseline", "original", "ctrl", "controls", "ctl"}
_CUSTOMARY = {"holdout", "default", "off", "false", "current", "existing", "old", "reference"}
_CUSTOMARY |= {"champion", "placebo", "statusquo", "base", "nochange", "bau", "disabled"}
_FILLER = {"group", "arm", "variant", "variation", "version", "cell", "bucket", "var", "v", "the"}


class Sureness(IntEnum):
    """Within an experiment, the surest arm is the baseline."""

    STATED = 7
    PLAIN = 6  # Control
    LABELLED = 5  # A (control), control_1
    CUSTOMARY = 4  # holdout, off
    DESCRIBED = 3  # Control: the old form
    ZERO = 2  # Variation 0
    LETTER = 1  # A
    NONE = 0


@lru_cache(maxsize=4096)
def sureness_of(variant: str) -> Sureness:
    words = [
        word for word in re.findall(r"[^\W\d_]+|\d+", name_key(variant)) if word not in _FILLER
    ]
    long = [word for word in words if len(word) > 1 and not word.isdigit()]
    if long and _PLAIN.issuperset(long):
        return Sureness.PLAIN if words == long else Sureness.LABELLED
    if "".join(words) in _CUSTOMARY:
        return Sureness.CUSTOMARY
    if (long and long[0] in _PLAIN) or re.search(r"\((control|baseline)\)", variant.lower()):
        return Sureness.DESCRIBED
    if words in (["0"], ["0", "0"]):
        return Sureness.ZERO
    return Sureness.LETTER if words == ["a"] else Sureness.NONE
