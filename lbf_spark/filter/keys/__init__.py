"""Key types: from users' data to the bytes that the PRF reads."""
