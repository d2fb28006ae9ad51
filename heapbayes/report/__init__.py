"""Tables, plots, the HTML page and the saved file, all from plain tables."""
