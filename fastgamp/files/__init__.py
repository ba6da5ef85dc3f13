"""Reading and writing files. Every refusal is a ValueError that names the file and the cause."""
