"""What can be known of a DataFrame: its columns, its size, and whether its rows can change."""
