"""Keeps the process's resident size under a limit. docs/memory.md explains how."""
