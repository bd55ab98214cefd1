"""A reader for each file format. It lists the arrays from their headers before it reads any."""
