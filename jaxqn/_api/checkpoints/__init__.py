"""Opening what users have stored, whichever release wrote it."""
