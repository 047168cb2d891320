"""One module for each file format, and the table of them. Nothing here knows about views or features."""
