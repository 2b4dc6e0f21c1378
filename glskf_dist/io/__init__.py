"""Labelled data in and out: files, graphs, the calendar fold."""
