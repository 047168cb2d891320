"""`koopstream.study`: the whole analysis, composed of the public steps, and the report."""
