"""The HTML report: Python gathers its content, and the page draws it with Plotly."""
