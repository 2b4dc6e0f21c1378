"""The accessor `glskf` on xarray's objects. It comes with the package, and imports the model only when it is used."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes

    from glskf_dist.api import Settings
    from glskf_dist.pipeline.model import Model


@xr.register_dataarray_accessor("glskf")
class Accessor:
    """`data.glskf`, on a DataArray or a Dataset."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def impute(self, config: "Settings | None" = None, **options: Any) -> xr.Dataset:
        """Fill the gaps. The arguments and the result are those of `glskf_dist.impute`."""
        from glskf_dist.api import impute

        return impute(self._data, config, **options)

    def fit(
        self,
        config: "Settings | None" = None,
        *,
        graphs: Mapping[str, object] | None = None,
        client: "Client | None" = None,
    ) -> "Model":
        """Fit the model. The arguments and the result are those of `glskf_dist.fit`."""
        from glskf_dist.api import fit

        return fit(self._data, config, graphs=graphs, client=client)


@xr.register_dataset_accessor("glskf")
class DatasetAccessor(Accessor):
    """`dataset.glskf`, which can also draw a result."""

    _data: xr.Dataset

    def plot(self, variable: str | None = None, **labels: object) -> list["Axes"]:
        """Draw a series of this result with its readings, fill, interval and suspects, or a field before and after.

        It needs matplotlib, which the extra `plot` installs.

        Parameters
        ----------
        variable : str, optional
            The filled variable to draw. By default, each gets a panel.
        **labels
            What to draw, as for `Dataset.sel`. Where they leave a choice, it takes the series or the time step that
            shows most of both readings and fills.

        Returns
        -------
        list of matplotlib.axes.Axes
            One for each series, or two for each field.
        """
        from glskf_dist.tensor.plot import plot_result

        return plot_result(self._data, variable, labels)
