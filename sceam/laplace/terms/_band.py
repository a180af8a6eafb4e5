"""The programs for a term whose Hessian is a block-tridiagonal band with a small border."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...compiler._programs import AnyArray, Program
from ...linalg import _block_tridiagonal

Parameters = Float[Array, " parameter"]
Prepared = Any  # a pytree
Cells = Float[AnyArray, "block cell"]
Border = Float[Array, " border"]
Scalar = Float[Array, ""]


class Band(eqx.Module):
    """A term in blocks of unknowns, each of which interacts with its neighbours and with a few `shared` ones.

    Some unknowns may be dual: Lagrange multipliers, over which the term is maximised. A Gaussian density of
    r with variance V is then written l'r - l'Vl/2, which stays smooth where V is singular. The determinant of
    the saddle's Hessian holds det V, and each dual unknown cancels the 2 pi of one primal unknown.
    """

    @property
    @abc.abstractmethod
    def quadratic(self) -> bool:
        """Whether the Hessian is the same at all unknowns, and between primal ones at all parameters too."""

    @property
    @abc.abstractmethod
    def restores(self) -> bool:
        """Whether `restore` does anything."""

    @abc.abstractmethod
    def prepare(self, parameters: Parameters) -> Prepared:
        """All that the other methods need of the parameters. A program works it out once."""

    @abc.abstractmethod
    def restore(self, prepared: Prepared, cells: Cells, shared: Float[Array, " shared"]) -> Cells:
        """Solve for the multipliers whose variance moves with the unknowns, which Newton steps track badly."""

    @abc.abstractmethod
    def dual(self) -> Bool[np.ndarray, " cell"]:
        """Which unknowns of a block are multipliers."""

    @abc.abstractmethod
    def units(self, xp: Any = jnp) -> Cells:
        """A large change in each unknown."""

    @abc.abstractmethod
    def lagrangian(self, prepared: Prepared, cells: Cells, shared: Float[Array, " shared"]) -> Scalar:
        """The function whose stationary point is the mode."""

    @abc.abstractmethod
    def blocks(
        self, prepared: Prepared, cells: Cells, shared: Float[Array, " shared"]
    ) -> tuple[_block_tridiagonal.Blocks, _block_tridiagonal.Corners]:
        """The Lagrangian's Hessian in the cells: its blocks at (t, t), and the corners of those at (t, t - 1)."""

    @abc.abstractmethod
    def offset(self, prepared: Prepared, cells: Cells) -> Scalar:
        """What the marginal likelihood gains besides, with no effect on the mode."""

    @abc.abstractmethod
    def states(self, prepared: Prepared, cells: Cells) -> Cells:
        """What each unknown stands for: an affine function of that unknown alone."""


class Linked(NamedTuple):
    """A band whose border is its shared unknowns, then a multiplier for each state that others read."""

    band: Band
    links: Int[AnyArray, " link"]  # positions in the flattened cells

    def lagrangian(self, prepared: Prepared, cells: Cells, border: Border) -> Scalar:
        shared, multipliers = jnp.split(border, [border.size - self.links.size])
        states = self.band.states(prepared, cells).ravel()[self.links]
        return self.band.lagrangian(prepared, cells, shared) + multipliers @ states

    def of_parameters(self, parameters: Parameters, cells: Cells, border: Border) -> Scalar:
        return self.lagrangian(self.band.prepare(parameters), cells, border)

    def scales(self, prepared: Prepared, cells: Cells) -> Cells:
        """The derivative of each state in its unknown."""
        return jax.jvp(lambda z: self.band.states(prepared, z), (cells,), (jnp.ones_like(cells),))[1]

    def hessian(self, prepared: Prepared, cells: Cells, border: Border) -> tuple:
        """The diagonal and lower blocks, the shared unknowns' columns and corner, and each link's one entry."""
        shared = border[: border.size - self.links.size]
        columns, corner = jnp.zeros((*cells.shape, 0)), jnp.zeros((0, 0))
        if shared.size:
            slope = jax.grad(lambda z, b: self.band.lagrangian(prepared, z, b), (0, 1))
            columns, corner = jax.jacfwd(slope, 1)(cells, shared)
        linked = self.scales(prepared, cells).ravel()[self.links]
        return *self.band.blocks(prepared, cells, shared), columns, corner, linked


class Settled(NamedTuple):
    """A quadratic band with its cells at their best for one value of its border."""

    cells: Cells
    border: Border
    value: Scalar
    gradient: Border
    offset: Scalar


class Elimination(NamedTuple):
    """The band, eliminated from the Hessian."""

    factor: _block_tridiagonal.Factor
    response: _block_tridiagonal.Columns  # the inverse of the band, times the border's columns
    corner: Float[Array, "border border"]  # the Schur complement
    settled: Settled | None

    def cells_at(self, border: Float[np.ndarray, " border"]) -> Float[np.ndarray, " cell"]:
        """A quadratic band's best cells for another value of its border, flattened."""
        assert self.settled
        cells = self.settled.cells.ravel()
        return cells - self.response.reshape(cells.size, border.size) @ (border - self.settled.border)


@Program
def slope(term: Linked, point: tuple, direction: tuple) -> tuple[Scalar, tuple, tuple]:
    """The Lagrangian, its gradient in parameters, cells and border, and the change in that along a direction."""
    (value, gradient), (_, change) = jax.jvp(jax.value_and_grad(term.of_parameters, (0, 1, 2)), point, direction)
    return value, gradient, change


@Program
def restore(term: Linked, parameters: Parameters, cells: Cells, border: Border) -> Cells:
    return term.band.restore(term.band.prepare(parameters), cells, border[: border.size - term.links.size])


@Program
def eliminate(term: Linked, parameters: Parameters, cells: Cells, border: Border, damping: Scalar) -> Elimination:
    """Factorise the band, with `damping` times its own size added to each primal diagonal entry."""
    prepared = term.band.prepare(parameters)
    diagonal, lower, columns, corner, linked = term.hessian(prepared, cells, border)
    units = term.band.units()
    if not term.band.quadratic:  # a quadratic band is convex
        diagonal += damping * np.diag(~term.band.dual()) * (units[:, None] ** -2 + jnp.abs(diagonal))
    factor = _block_tridiagonal.factorise(diagonal, lower, units)
    response, settled = columns, None
    if border.size:
        is_link = jnp.arange(cells.size).reshape(*cells.shape, 1) == term.links
        response = _block_tridiagonal.solve(
            factor, jnp.concatenate([columns, jnp.where(is_link, linked, 0.0)], axis=-1)
        )

    def times_columns(right: Float[Array, "block cell n"]) -> Float[Array, "border n"]:
        # A link's column has a single entry, so its row of the product is a row of the other factor.
        flat = right.reshape(cells.size, right.shape[-1])
        return jnp.concatenate([columns.reshape(cells.size, len(corner)).T @ flat, linked[:, None] * flat[term.links]])

    if term.band.quadratic:
        value, (of_cells, of_border) = jax.value_and_grad(term.lagrangian, (1, 2))(prepared, cells, border)
        step = _block_tridiagonal.solve(factor, of_cells[..., None])
        value, of_border = value - jnp.vdot(of_cells, step) / 2, of_border - times_columns(step)[:, 0]
        settled = Settled(cells - step[..., 0], border, value, of_border, term.band.offset(prepared, cells))
    return Elimination(factor, response, jnp.pad(corner, (0, linked.size)) - times_columns(response), settled)


@Program
def solve(_: None, factor: _block_tridiagonal.Factor, right: Cells) -> Cells:
    """The inverse of the band alone, times `right`."""
    return _block_tridiagonal.solve(factor, right[..., None])[..., 0]


@Program
def states_along(term: Linked, point: tuple, direction: tuple) -> tuple[Cells, Cells]:
    """The states for some parameters and cells, and their derivative along a direction in both."""
    return jax.jvp(lambda parameters, cells: term.band.states(term.band.prepare(parameters), cells), point, direction)


@Program
def hessian(term: Linked, parameters: Parameters, cells: Cells, border: Border) -> tuple:
    """`Linked.hessian`, for a structure that does not eliminate the band on its own."""
    return term.hessian(term.band.prepare(parameters), cells, border)


@Program
def weighted_slope(term: Linked, point: tuple, weights: Float[Array, " entry"]) -> tuple[Scalar, tuple, Cells, Cells]:
    """The offset; the gradient of that plus a weighted sum of the `hessian`; the states; and their scales."""

    def total(parameters: Parameters, cells: Cells, border: Border) -> tuple:
        prepared = term.band.prepare(parameters)
        offset, parts = term.band.offset(prepared, cells), term.hessian(prepared, cells, border)
        return offset + weights @ jnp.concatenate([part.ravel() for part in parts]), (offset, prepared)

    gradient, (offset, prepared) = jax.grad(total, (0, 1, 2), has_aux=True)(*point)
    return offset, gradient, term.band.states(prepared, point[1]), term.scales(prepared, point[1])


class Spread(NamedTuple):
    """What the inverse Hessian says about a band."""

    offset: Scalar
    # The gradient of the offset and of this term's share of half the logdet. A quadratic band has one in its
    # parameters alone, and adds that of the Lagrangian to it, which spares a call.
    slope: tuple[Parameters, Cells, Border] | tuple[Parameters]
    states: Cells
    variances: Cells  # of the states, given the parameters


@Program
def _spread(
    term: Linked, parameters: Parameters, cells: Cells, border: Border, factor: _block_tridiagonal.Factor, added: tuple
) -> Spread:
    diagonal, lower = _block_tridiagonal.selected_inverse(factor)
    if border.size:
        diagonal, lower = diagonal + added[0], lower + added[1]

    def pieces(parameters: Parameters, cells: Cells = cells, border: Border = border) -> tuple:
        prepared = term.band.prepare(parameters)
        own = term.lagrangian(prepared, cells, border) if term.band.quadratic else jnp.zeros(())
        return (term.band.offset(prepared, cells), own, *term.hessian(prepared, cells, border)), prepared

    point = (parameters, cells, border)[: 1 if term.band.quadratic else 3]
    result: tuple = jax.vjp(pieces, *point, has_aux=True)
    (offset, *_), pull, prepared = result
    gradient = pull((jnp.ones(()), jnp.ones(()), diagonal / 2, lower, *added[2:]))
    variances = term.scales(prepared, cells) ** 2 * jnp.diagonal(diagonal, axis1=1, axis2=2)
    return Spread(offset, gradient, term.band.states(prepared, cells), variances)


def spread(
    term: Linked, point: tuple, elimination: Elimination, covariance: Float[np.ndarray, "b b"], variances: bool = True
) -> Spread:
    """Invert the Hessian where it is not zero, given the `covariance` of the border.

    A quadratic band can halve the work by doing without its `variances`, which are then meaningless.
    """
    # What the border adds is three large products, at which NumPy is several times as fast as XLA.
    response, links = np.asarray(elimination.response), np.asarray(term.links)
    (blocks, size, own), corner = response.shape, elimination.factor.gains.shape[1]
    shared, first = own - links.size, 0 if variances else size - corner
    diagonal = lower = np.zeros(())
    if own:
        weighted = response[:, first:] @ np.ascontiguousarray(covariance)  # the other order takes twice as long
        diagonal, lower = np.zeros((blocks, size, size)), np.zeros((blocks, corner, corner))
        np.matmul(weighted, response.mT, out=diagonal[:, first:])
        diagonal[:, first:, :first] *= 2  # for the rows left out, by symmetry
        np.matmul(weighted[1:, -corner:], response[:-1, :corner].mT, out=lower[1:])
    of_links = -np.vecdot(response.reshape(blocks * size, own)[links], covariance.T[shared:])
    added = diagonal, lower, -(response @ covariance[:, :shared]), covariance[:shared, :shared] / 2, of_links
    return _spread(term, *point, elimination.factor, added)
