"""Views of stored frames. Skip, stride, columns, functions and delays each exist once, here."""
