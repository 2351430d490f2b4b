"""What the page shows, live or in a report: the answers of the API, and the files that draw them."""
