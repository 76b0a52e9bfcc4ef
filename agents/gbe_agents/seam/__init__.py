"""The seam between a method and a report: data and a question go in, and estimates come out."""
