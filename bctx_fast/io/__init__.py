"""Reading series and saving fits."""
