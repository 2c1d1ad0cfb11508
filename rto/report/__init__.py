"""Self-contained HTML reports. Each module draws one kind of result on a `Page`."""
