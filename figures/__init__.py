"""The pictures of the manual, and the script that draws them."""
