"""Centres and scales of the response and the columns, found privately with no bounds given."""
