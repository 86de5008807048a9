"""What runs at the coordinator: the Strategy, and the study around it."""
