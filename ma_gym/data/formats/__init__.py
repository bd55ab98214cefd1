"""One reader a file format. Each lists its arrays from their headers, and then reads one."""
