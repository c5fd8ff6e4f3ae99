"""Internal: frames and files to panels."""
