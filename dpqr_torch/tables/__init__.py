"""Users' arrays, frames and files, turned into numeric tables."""
