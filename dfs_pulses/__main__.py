from dfs_pulses.cli import main

if __name__ == "__main__":
    main()
