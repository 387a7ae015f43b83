"""What any front end needs above the workspace: node ids, `.snapshots`, and what programs are doing."""
