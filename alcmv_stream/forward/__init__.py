"""Head models: the lead field, the template BEM, montages, the atlas and regions."""
