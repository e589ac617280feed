"""What a live agent decides from its readings and plans. Nothing here does I/O."""
