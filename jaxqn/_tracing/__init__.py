"""Python functions as programs: traced, compared, differentiated or called back."""
