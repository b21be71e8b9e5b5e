"""Training on a frame, and pricing one with the result."""

from hotset.cli.pricers import open_pricer
from hotset.scoring.frames import predict_frame
from hotset_offline.training import train


def run(folder, frame, **options):
    folder.mkdir(exist_ok=True)
    frame.write_csv(folder / "ads.csv")
    options = {"segment_by": ["make", "model"], "target": "price"} | options
    return train([folder / "ads.csv"], store=folder / "store", **options)


def price(folder, frame, **options):
    with open_pricer(store=str(folder / "store")) as pricer:
        return frame.hstack(predict_frame(pricer, frame, **options))


def inside(priced):
    return priced["price"].is_between(priced["prediction_low"], priced["prediction_high"]).mean()
