"""The feedback laws that are saved and run. Nothing here knows how they were found."""
