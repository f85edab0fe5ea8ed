"""What a file of data holds: its cells, and the series in them."""
