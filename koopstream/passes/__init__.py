"""The passes that users run: each states a reduction and hands it to the engine."""
