"""What people see: the console's text, the report and the live page."""
