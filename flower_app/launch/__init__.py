"""What starts processes, keeps them running and stops them."""
