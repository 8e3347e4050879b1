"""The workflows of the console's searches and lists."""
