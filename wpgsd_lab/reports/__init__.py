"""Answers for people: explanations, plots and the HTML report."""
