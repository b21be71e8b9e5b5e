"""Fits one XGBoost model for each make, and saves them as a folder that Hotset can import.

pip install '.[xgboost]' pandas
python examples/xgboost_folder.py ads.csv team-models
hotset import team-models --segment-by make --target-transform log --store imported
hotset score ads.csv --store imported --output xgboost.csv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from xgboost import XGBRegressor

FEATURES = ["year", "mileage", "engine_size", "fuel", "gearbox"]

ads = pd.read_csv(sys.argv[1], dtype={"fuel": "category", "gearbox": "category"})
folder = Path(sys.argv[2])
folder.mkdir(exist_ok=True)

for make, rows in ads.groupby("make"):
    model = XGBRegressor(n_estimators=40, max_depth=4, enable_categorical=True, n_jobs=1)
    model.fit(rows[FEATURES], np.log(rows["price"]))
    model.save_model(folder / f"{make}.ubj")  # The file's name is its segment.

# Hotset learns the columns' types from these rows, and checks each model's answers on them.
ads[FEATURES].head(50).to_csv(folder / "example.csv", index=False)
