"""What every subject needs: limits, text files, safe writing, threads and child processes."""
