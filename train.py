"""Train a scheduler and compare it with the baselines. `python train.py --help` lists the flags."""

from ma_experiments.commands.train import main

if __name__ == "__main__":
    main()
