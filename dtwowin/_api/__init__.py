"""Arguments and labels in, labelled results out."""
