"""What runs at a site: its rules, its rows, its answers and its log."""
