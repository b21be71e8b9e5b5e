import pytest


@pytest.fixture(scope="session")
def uk_store(data, hotset, tmp_path_factory):
    """Trained on the public UK ads. This takes most of a CPU-minute in each process that asks."""
    store = tmp_path_factory.mktemp("uk") / "store"
    ads = data / "ads" / "uk_train.csv.gz"
    hotset("train", ads, "--segment-by", "make,model", "--target", "price", "--store", store)
    return store
