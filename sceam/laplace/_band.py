"""The programs for a term whose Hessian is a block-tridiagonal band with a small border."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from . import _tridiagonal
from ._programs import AnyArray, Program

Parameters = Float[Array, " parameter"]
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
        """Whether the Hessian is the same at all values of the unknowns."""

    @property
    @abc.abstractmethod
    def restores(self) -> bool:
        """Whether `restore` does anything."""

    @abc.abstractmethod
    def restore(self, parameters: Parameters, cells: Cells, shared: Float[Array, " shared"]) -> Cells:
        """Solve for the multipliers whose variance moves with the unknowns, which Newton steps track badly."""

    @abc.abstractmethod
    def dual(self) -> Bool[np.ndarray, " cell"]:
        """Which unknowns of a block are multipliers."""

    @abc.abstractmethod
    def lagrangian(self, parameters: Parameters, cells: Cells, shared: Float[Array, " shared"]) -> Scalar:
        """The function whose stationary point is the mode."""

    @abc.abstractmethod
    def blocks(
        self, parameters: Parameters, cells: Cells, shared: Float[Array, " shared"]
    ) -> tuple[_tridiagonal.Blocks, _tridiagonal.Blocks]:
        """The Lagrangian's Hessian in the cells: its blocks at (t, t) and at (t, t - 1)."""

    @abc.abstractmethod
    def offset(self, parameters: Parameters, cells: Cells) -> Scalar:
        """What the marginal likelihood gains besides, with no effect on the mode."""

    @abc.abstractmethod
    def states(self, parameters: Parameters, cells: Cells) -> Cells:
        """What each unknown stands for: an affine function of that unknown alone."""


class Linked(NamedTuple):
    """A band whose border is its shared unknowns, then a multiplier for each state that others read."""

    band: Band
    links: Int[AnyArray, " link"]  # positions in the flattened cells

    def lagrangian(self, parameters: Parameters, cells: Cells, border: Border) -> Scalar:
        shared, multipliers = jnp.split(border, [border.size - self.links.size])
        states = self.band.states(parameters, cells).ravel()[self.links]
        return self.band.lagrangian(parameters, cells, shared) + multipliers @ states

    def scales(self, parameters: Parameters, cells: Cells) -> Cells:
        """The derivative of each state in its unknown."""
        return jax.jvp(lambda z: self.band.states(parameters, z), (cells,), (jnp.ones_like(cells),))[1]

    def hessian(self, parameters: Parameters, cells: Cells, border: Border) -> tuple:
        """The diagonal and lower blocks, the columns of the border, and its corner."""
        shared = border[: border.size - self.links.size]
        slope = jax.grad(lambda z, b: self.band.lagrangian(parameters, z, b), (0, 1))
        of_cells, of_shared = jax.jacfwd(slope, 1)(cells, shared)
        is_link = jnp.arange(cells.size).reshape(*cells.shape, 1) == self.links
        linked = jnp.where(is_link, self.scales(parameters, cells)[..., None], 0.0)
        columns, corner = (
            jnp.concatenate([of_cells, linked], axis=-1),
            jnp.pad(of_shared, (0, self.links.size)),
        )
        return *self.band.blocks(parameters, cells, shared), columns, corner


class Elimination(NamedTuple):
    """The band, eliminated from the Hessian."""

    factor: _tridiagonal.Factor
    response: _tridiagonal.Columns  # the inverse of the band, times the border's columns
    corner: Float[Array, "border border"]  # the Schur complement


@Program
def slope(term: Linked, parameters: Parameters, cells: Cells, border: Border) -> tuple:
    """The Lagrangian and its gradient in parameters, cells and border."""
    value, gradient = jax.value_and_grad(term.lagrangian, (0, 1, 2))(parameters, cells, border)
    return value, *gradient


@Program
def restore(term: Linked, parameters: Parameters, cells: Cells, border: Border) -> Cells:
    return term.band.restore(parameters, cells, border[: border.size - term.links.size])


@Program
def curvature_along(term: Linked, point: tuple, direction: tuple) -> tuple[Parameters, Cells, Border]:
    """The Hessian in parameters, cells and border together, times a direction."""
    return jax.jvp(jax.grad(term.lagrangian, (0, 1, 2)), point, direction)[1]


@Program
def eliminate(term: Linked, parameters: Parameters, cells: Cells, border: Border, damping: Scalar) -> Elimination:
    """Factorise the band, with `damping` times its own size added to each primal diagonal entry."""
    diagonal, lower, columns, corner = term.hessian(parameters, cells, border)
    ridge = damping * jnp.diag(~term.band.dual())
    factor = _tridiagonal.factorise(diagonal + ridge * (1 + jnp.abs(diagonal)), lower)
    response = _tridiagonal.solve(factor, columns) if border.size else columns
    # A link's column has a single entry, so its row of the product is a row of the response.
    shared, flat = border.size - term.links.size, response.reshape(cells.size, border.size)
    of_shared = columns.reshape(flat.shape)[:, :shared].T @ flat
    of_links = term.scales(parameters, cells).ravel()[term.links, None] * flat[term.links]
    return Elimination(factor, response, corner - jnp.concatenate([of_shared, of_links]))


@Program
def solve(_: None, factor: _tridiagonal.Factor, right: Cells) -> Cells:
    """The inverse of the band alone, times `right`."""
    return _tridiagonal.solve(factor, right[..., None])[..., 0]


class Spread(NamedTuple):
    """What the inverse Hessian says about a band."""

    offset: Scalar
    slope: tuple[Parameters, Cells, Border]  # of the offset, and of this term's share of half the logdet
    states: Cells
    variances: Cells  # of the states, given the parameters


@Program
def spread(
    term: Linked,
    parameters: Parameters,
    cells: Cells,
    border: Border,
    elimination: Elimination,
    covariance: Float[Array, "border border"],
) -> Spread:
    """Invert the Hessian where it is not zero, given the `covariance` of the border."""
    diagonal, lower = _tridiagonal.selected_inverse(elimination.factor)
    response = elimination.response
    weighted = response @ covariance
    diagonal += jnp.einsum("tik,tjk->tij", weighted, response)
    lower += jnp.einsum("tik,tjk->tij", weighted, jnp.roll(response, 1, axis=0))

    def pieces(parameters: Parameters, cells: Cells, border: Border) -> tuple:
        return term.band.offset(parameters, cells), *term.hessian(parameters, cells, border)

    (offset, *_), pull = jax.vjp(pieces, parameters, cells, border)
    gradient = pull((jnp.ones(()), diagonal / 2, lower, -weighted, covariance / 2))
    variances = term.scales(parameters, cells) ** 2 * jnp.diagonal(diagonal, axis1=1, axis2=2)
    return Spread(offset, gradient, term.band.states(parameters, cells), variances)
