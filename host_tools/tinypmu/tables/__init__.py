"""Text and CSV as people save them: any encoding, separator and spelling of numbers."""
