"""What keeps earlier releases' programs and files working: old import paths and migrations."""
