"""Speed, memory and accuracy beside RM-Tools and rm-lite. `make bench` runs them."""
