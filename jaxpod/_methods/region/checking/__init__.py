"""The report on a finished law, and its warnings. Nothing here changes the law."""
