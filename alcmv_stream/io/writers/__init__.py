"""The result files of `localize`. Each is written as the recording plays, in bounded memory."""
