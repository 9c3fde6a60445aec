"""The accuracy of the predicted acceptance."""
