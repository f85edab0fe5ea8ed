"""What every part needs: files, limits, progress and process-wide settings."""
