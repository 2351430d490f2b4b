"""What every layer needs: errors, settings files, units, the code cache."""
