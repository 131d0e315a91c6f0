"""Files that are no images: reading text, tables and JSON, and writing with no loss or leak."""
