"""Great Expectations takes over half of a small night, so quick nights spare it plain passes."""

from datetime import datetime

from fdrflow.intake.validation import Validation, validate


def validate_unless_plain(columns, expectations):
    """Stand in for `validate`. Any table that may fail an expectation goes to the library."""
    if not all(plainly_passes(columns, expectation) for expectation in expectations):
        return validate(columns, expectations)
    rows = len(columns["p_value"])
    return [Validation(expectation.name, rows, True, []) for expectation in expectations]


def plainly_passes(columns, expectation):
    given, cells = expectation.kwargs, columns[expectation.columns[0]]
    values = [cell for cell in cells if cell is not None and cell == cell]
    match expectation.type:
        case "expect_column_values_to_not_be_null":
            return len(values) == len(cells)
        case "expect_column_values_to_be_in_set":
            return set(values) <= set(given["value_set"])
        case "expect_column_value_lengths_to_be_between":
            return all(len(value) <= given["max_value"] for value in values)
        case "expect_column_values_to_be_between":
            least, most = given.get("min_value"), given.get("max_value")
            most = datetime.fromisoformat(most) if isinstance(most, str) else most
            return all(
                (least is None or least <= value) and (most is None or value <= most)
                for value in values
            )
    return False
