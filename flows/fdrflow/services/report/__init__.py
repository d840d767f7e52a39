"""The HTML report: Python gathers its content, and the page's own scripts draw it."""
