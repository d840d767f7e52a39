"""The Python interface. It turns arguments into calls of the services, and answers into frames."""
