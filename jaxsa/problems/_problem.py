"""An energy together with its states, bounds and start."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.each import Each, count_instances, first_finite, for_each, is_each, marked, pick
from jaxsa._core.jax_internals import is_staging
from jaxsa._core.lattice import Lattice, read_lattice
from jaxsa._core.space import Space, as_state
from jaxsa._core.streams import fused_key
from jaxsa._core.tree import assign, evolve, is_traced, node, static, trace_key_field, user_function
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.context import ADMITTED, TraceContext, TraceKey
from jaxsa._tracing.user_function import is_x64
from jaxsa.problems import _box, _domains, _host, _tracing
from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._consistency import check_start_is_possible, check_wrapping
from jaxsa.problems._family import InstanceFields, family_of, refuse_shared
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._particles import AtomData, Particles
from jaxsa.problems._replacing import options_after
from jaxsa.problems._shapes import example_state
from jaxsa.problems._sites import read_frozen, read_species
from jaxsa.problems._species import check_elements, in_step
from jaxsa.problems._starts import UniformStart
from jaxsa.problems._structure import Structure, Terms, UserChange

T = TypeVar("T")


@node
class Problem:
    """What to minimise.

    Args:
        energy: ``energy(x, *args)``, a JAX function that returns one number. Wrap any other
            function in `jaxsa.numpy_energy`.
        x0: The start: an array, a list, a pytree, or a function from a random key to one, which
            gives every chain its own. Without it chains start uniformly inside the bounds.
        bounds: One (low, high) pair per coordinate, one pair for all, or a
            `scipy.optimize.Bounds`; for a dict state, a dict of those. None or
            infinity leaves a side open; low == high pins.
        args: Further arguments of `energy`. New numbers in them do not recompile. With
            `jaxsa.each` here, or in `x0` or `minimum`, the problem has many instances.
        site_size: How many consecutive coordinates move together, such as 3 for a particle.
        minimum: The known minimum, if any. It is used only to report errors.
        boundary: What becomes of a proposal outside the bounds: "reject", "reflect" or "wrap".
            A list gives a rule for each coordinate, of the state or of a site; for a dict state,
            a dict gives one for each key.
        change: ``change(x, sites, new, *args)``, the energy change when the d distinct `sites`
            all move to the values `new`, of shape (d,) or (d, site_size). It opens the fast path.
        shape: The shape of a state, where neither `x0` nor `bounds` gives it.
        name: A label for tables and files.
        species: An integer or a name for each site, or a formula such as "Cu19Au19". They
            serve `moves.swap`, files and plots.
        periodic: The sides of a periodic box, or its lattice vectors as rows, with None for an
            open direction. Moved sites are folded into it, so the energy must have that period.
        frozen: The sites that stay where they start, as indices or as True or False for each.
        domain: One of `jaxsa.domains`, which makes the state integers. For a dict state it is
            a dict with the discrete parts. Parts that `x0` leaves out start at random.

    >>> import jaxsa
    >>> problem = jaxsa.Problem(lambda x, a: ((x - a) ** 2).sum(), bounds=[(0, 5)] * 2, args=(1,))
    >>> float(problem([2, 3]))
    5.0
    """

    energy: Callable[..., Any] = user_function()
    boundary: Any = static()
    change: Callable[..., Any] | None = static()
    name: str = static()
    minimum: Any
    instances: int | None = static()
    # The inner interface, for the rest of jaxsa. A problem with many instances keeps one of them,
    # the example, in its other fields, and `family` holds the values that vary between instances.
    family: InstanceFields | None
    example_index: int = static()
    space: Space = static()
    outgrows_float32: bool = static()  # Whether its integer energies need float64 to be exact.
    lattice: Lattice | None = static()
    draw_start: Callable[[Array], Any] | None = user_function()
    start_rows: Any  # This, `low` and `high` have a row for each site.
    low: Any
    high: Any
    packed_args: Arguments
    traced_changes: dict[int, Any] | None  # `change` as traced for each d, once it is traced.
    found: Structure | None  # The fast path that a run has found for the traced energy.
    # A particle builder's `Container`, which derives the start and the bounds from the energy and
    # its `args`.
    container: Any = static()
    atom_data: AtomData | None = static()  # The other properties of the atoms in `from_atoms`.
    trace_key: TraceKey | None = trace_key_field()

    def __init__(
        self,
        energy: Callable[..., Any],
        x0: Any = None,
        bounds: Any = None,
        args: Any = (),
        site_size: int = 1,
        minimum: float | None = None,
        boundary: Any = "reject",
        *,
        change: Callable[..., Any] | None = None,
        shape: int | tuple[int, ...] | None = None,
        name: str | None = None,
        species: Any = None,
        periodic: Any = None,
        frozen: Any = None,
        domain: Any = None,
        **unknown: Any,
    ) -> None:
        checks.no_unknown("Problem", unknown, OPTIONS)
        if not callable(energy):
            raise TypeError(f"energy must be a function, got {energy!r}")
        if change is not None and not callable(change):
            raise TypeError(f"change must be a function, got {change!r}")
        refuse_shared(bounds=bounds, periodic=periodic, species=species, frozen=frozen)
        packed = Arguments.of(args, exact=isinstance(energy, _host.HostEnergy))
        given = energy if isinstance(energy, Terms) else None, packed, x0, minimum
        instances = count_instances(given)
        index = first_finite((given[0], packed.unpacked(), x0)) if instances else 0
        if instances:
            energy = pick(energy, index) if isinstance(energy, Terms) else energy
            packed = pick(packed, index)
            x0 = pick(x0, index)
        if (domain := _domains.read_domain(domain)) is None:
            example = example_state(x0, bounds, shape)
        else:
            _domains.refuse_partial_family(domain, given[2])
            example, x0, bounds, boundary = _domains.completed(domain, x0, bounds, boundary)
        space = Space.of(example, checks.integer("site_size", site_size))
        space = space if domain is None else _domains.with_domains(space, domain, example)
        energy = _domains.taking_integers(energy, space)
        given_terms = given[0] and _domains.taking_integers(given[0], space)
        given = given_terms, *given[1:]
        boundary = _box.read_boundary(boundary, space)
        lattice = read_lattice(periodic, space.site_size)
        species = read_species(species, space.sites)
        frozen = read_frozen(frozen, space.sites)
        if isinstance(energy, Pairwise) and (energy.n, energy.site_size) == space.rows:
            lattice = lattice or energy.lattice
            species = species or energy.species
            energy = in_step(energy, species).with_lattice(lattice)
        check_elements(energy, species)
        space = dataclasses.replace(space, species=species, frozen=frozen)
        # Warn before fitting the bounds, which may raise an error if they were read the wrong way.
        _box.warn_of_two_readings(bounds)
        low, high = (None, None) if bounds is None else _box.fit_bounds(bounds, space, boundary)
        if bounds is not None and space.domains:
            low, high = _domains.open_at_discrete_sites(bounds, low, high, space)
        if bounds is not None and space.order:
            _box.warn_of_order(bounds, space)
        assign(
            self,
            energy=energy,
            boundary=boundary,
            change=change,
            name=name_of(energy) if name is None else str(name),
            minimum=None if minimum is None or is_each(minimum) else _read_minimum(minimum),
            instances=instances,
            family=family_of(*given, space),
            example_index=index,
            space=space,
            outgrows_float32=False,
            lattice=lattice,
            draw_start=x0 if callable(x0) else None,
            start_rows=None if x0 is None or callable(x0) else space.to_rows(example),
            low=low,
            high=high,
            packed_args=packed,
            traced_changes=None,
            found=None,
            container=None,
            atom_data=None,
            trace_key=None,
        )
        check_start_is_possible(self)
        check_wrapping(self)
        assign(self, packed_args=_tracing.traceable_args(energy, space, self.packed_args))
        if self.family is not None:
            _finish_family(self, self.family)
        assign(self, outgrows_float32=_domains.outgrows_float32(self))

    def __call__(self, x: Any) -> Array:
        """The energy of one state: a number, or one for each instance."""
        if self.outgrows_float32 and not (is_traced(x) or is_staging() or is_x64()):
            # Return a NumPy scalar, because JAX would round its own float64 in the next operation.
            with jax.enable_x64(True):
                return np.asarray(self(x))[()]  # type: ignore[return-value]
        if self.family is not None:
            with _host.original_errors():
                energies = self.for_each(lambda one: one(x))
            values = energies.values if isinstance(energies, Each) else energies
            return jnp.broadcast_to(values, (self.instances or 1,))
        with _host.original_errors():
            if self.space.domains:
                x = _domains.read_one_state(self.space, x)
            elif not is_traced(x):
                x = as_state("x", x)
            state = jax.tree.map(jnp.asarray, x)
            value = self.energy(self.space.in_order(state), *self.args)
            _host.check_energy_value(value)
            return jnp.reshape(value, ())

    def __repr__(self) -> str:
        count = f", instances={self.instances}" if self.instances else ""
        return f"Problem({self.name}, sites={self.sites}, site_size={self.site_size}{count})"

    def instance(self, index: int) -> "Problem":
        """One instance of a problem that was built with `jaxsa.each`, as a problem of its own."""
        if self.family is None or self.instances is None:
            raise ValueError(f"{self!r} has no instances: build it with jaxsa.each in its args")
        index = checks.integer("index", index, low=-self.instances, high=self.instances - 1)
        one = self._with(pick(self.family, index))
        known = one.minimum is not None and (is_traced(one.minimum) or np.isfinite(one.minimum))
        return evolve(one, minimum=_read_minimum(one.minimum) if known else None)

    @property
    def sites(self) -> int:
        """The number of sites, n."""
        return self.space.sites

    @property
    def site_size(self) -> int:
        """How many consecutive coordinates move together."""
        return self.space.site_size

    @property
    def args(self) -> tuple[Any, ...]:
        """The further arguments of the energy."""
        return self.of_all_instances("packed_args").unpacked()  # type: ignore[no-any-return]

    @property
    def x0(self) -> Any:
        """The start, the function that draws one, or None."""
        if is_each(rows := self.of_all_instances("start_rows")):
            return self.space.in_order(jax.tree.map(Each, self.space.from_rows(rows.values)))
        return self.draw_start if rows is None else self.space.from_rows(rows)

    @property
    def bounds(self) -> np.ndarray | None:
        """One (low, high) row per coordinate, or None."""
        return None if self.low is None else np.stack([self.low, self.high], -1).reshape(-1, 2)

    @property
    def species(self) -> tuple[Any, ...] | None:
        """The species of each site, or None."""
        return self.space.species

    @property
    def periodic(self) -> np.ndarray | None:
        """The lattice vectors as rows, with zeros for an open direction; or None."""
        if self.lattice is None or not any(self.lattice.periodic):
            return None
        return np.where(np.array(self.lattice.periodic)[:, None], self.lattice.cell, 0)

    @property
    def frozen(self) -> tuple[int, ...]:
        """The indices of the sites that never move."""
        return self.space.frozen

    @property
    def domain(self) -> Any:
        """The domain, a dict with that of each discrete part, or None if all is continuous."""
        if not self.space.domains:
            return None
        whole = self.space.in_order(self.space.tree.unflatten(range(len(self.space.domains))))
        if not isinstance(whole, dict):
            return self.space.domains[0]
        parts = {key: self.space.domains[i] for key, i in whole.items() if isinstance(i, int)}
        return {key: one for key, one in parts.items() if one is not None}

    def to_atoms(self, x: Any, *, symbols: str | Sequence[str] = "Ar") -> Any:
        """A state as `ase.Atoms`, with the problem's species, cell and fixed coordinates.

        After `problems.from_atoms` they also have the other properties of those atoms, such as
        their magnetic moments and `info`. `symbols` is as for `Result.to_xyz`.
        """
        if self.site_size != 3 or np.size(x) != self.space.size:
            raise ValueError(
                f"to_atoms takes one state of particles in three dimensions, got shape "
                f"{np.shape(x)} for {self!r}"
            )
        return self.particles.to_atoms(x, None, symbols)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed, checked like a new problem.

        The known `minimum` is dropped if the energy or the allowed states change.
        """
        is_single = self.family is None and not marked(changes.get("args"))
        if is_single and set(changes) == {"args"} and (is_traced(changes) or self.has_tracers):
            args = Arguments.of(changes["args"], exact=self.on_host)
            return evolve(self, packed_args=args, minimum=None, trace_key=None)
        options = options_after(self, OPTIONS, changes)
        defaults = None if "energy" in changes else self.container and self.container.less(changes)
        if defaults and (("args" in changes and defaults.length is None) or "periodic" in changes):
            options = defaults.complete(options["energy"], options) | {"shape": self.space.rows}
        problem = Problem(**options)
        same_atoms = (problem.space.rows, problem.species) == (self.space.rows, self.species)
        return assign(problem, container=defaults, atom_data=self.atom_data if same_atoms else None)

    # The inner interface, for the rest of jaxsa.

    def of_all_instances(self, name: str) -> Any:
        """Return a field for all instances, which holds an `Each` if it varies between them."""
        own = getattr(self.family, name, None)
        return getattr(self, name) if own is None else own

    def _with(self, own: InstanceFields) -> "Problem":
        fields = {name: value for name, value in vars(own).items() if value is not None}
        return evolve(self, **fields, family=None, instances=None, example_index=0, trace_key=None)

    @property
    def example(self) -> "Problem":
        """The instance that stands for all in checks, or the problem itself if it has only one."""
        if self.family is None:
            return self
        no_overrides = InstanceFields(None, None, None, None)
        return evolve(self._with(no_overrides), minimum=None)

    @property
    def given_energy(self) -> Any:
        """The energy as it was given, with the data of all instances."""
        return self.of_all_instances("energy")

    def for_each(self, function: Callable[["Problem"], T]) -> T:
        """Apply a function to all instances at once. Outputs that differ among them are `Each`."""
        assert self.family is not None
        family = evolve(self.family, start_rows=None, minimum=None)
        if not marked(family):
            return function(self.example)
        return for_each(lambda own: function(evolve(self._with(own), minimum=None)), family)

    def traced_by(self, context: TraceContext) -> "Problem":
        """The problem as the engine takes it, with its functions traced as they are now.

        If there are many instances, only the example is traced.
        """
        if self.trace_key == ADMITTED:
            return self
        space = self.space
        args = self.packed_args
        draw = self.draw_start
        changes = None
        if draw is not None and not isinstance(draw, UniformStart):
            draw = _tracing.trace_start(context, draw, space)
        if self.change is not None:
            own = Arguments.of(self.args) if self.on_host else args
            changes = _tracing.trace_change(context, self.change, space, own)
        return evolve(
            self,
            energy=_tracing.trace_energy(context, self.energy, space, args),
            change=None,
            traced_changes=changes,
            draw_start=draw,
            packed_args=args if self.on_host else Arguments.of(()),
            family=None,
            container=None,
            atom_data=None,
            trace_key=ADMITTED,
        )

    @property
    def particles(self) -> Particles:
        known = self.low is not None and self.site_size == 3 and not is_traced(self.low)
        pinned = np.flatnonzero(np.equal(self.low, self.high)).tolist() if known else []
        return Particles(self.species, self.lattice, self.frozen, tuple(pinned), self.atom_data)

    def new_trace_key(self) -> TraceKey:
        return TraceKey.of(self, TraceContext(self.space.rows, jnp.result_type(float), d=[1]))

    @property
    def has_tracers(self) -> bool:
        return is_traced((self.packed_args, self.start_rows, self.low, self.minimum, self.family))

    @property
    def structure(self) -> Structure | None:
        """What computes the energy change of a move from its terms, if anything can."""
        if self.found is not None:
            return self.found
        if self.change is not None or self.traced_changes is not None:
            return UserChange(self.traced_changes or {}, self.space)
        layout = (self.energy.n, self.energy.site_size) if isinstance(self.energy, Terms) else None
        return self.energy if layout == self.space.rows else None  # type: ignore[return-value]

    @property
    def on_host(self) -> bool:
        """Whether the energy is a NumPy function behind a callback."""
        return isinstance(self.energy, _host.HostEnergy | _host.HostTicket)

    def energy_of_rows(self, rows: Array) -> Array:
        if isinstance(self.found, BinnedPairs):
            return self.found.energy(rows)
        return self(self.space.from_rows(rows)).astype(rows.dtype)

    def first_state(self, key_data: Array, box: _box.Box | None) -> Array:
        """A chain's start, as rows."""
        if self.start_rows is not None:
            return jnp.asarray(self.start_rows)
        if self.draw_start is None and self.space.domains:
            return _domains.uniform_start(fused_key(key_data), self.space, box)
        if self.draw_start is None:
            assert box is not None
            return box.uniform(fused_key(key_data), self.space.rows)
        if isinstance(self.draw_start, UniformStart):
            return self.space.to_rows(self.draw_start(fused_key(key_data)))  # type: ignore[no-any-return]
        return self.draw_start(key_data)  # type: ignore[no-any-return]

    def check_start(self, name: str, rows: Any) -> None:
        if not is_traced((rows, self.low)):
            low, high = (-np.inf, np.inf) if self.low is None else (self.low, self.high)
            _box.check_start(name, np.asarray(rows), low, high, self.space)
            self.space.check_domains(name, np.asarray(rows))


OPTIONS = tuple(inspect.signature(Problem.__init__).parameters)[1:-1]


def name_of(energy: Any) -> str:
    inner = getattr(energy, "term", energy)
    inner = getattr(inner, "function", None) or inner
    name = getattr(inner, "__name__", type(inner).__name__)
    return "energy" if name == "<lambda>" else str(name)


def _read_minimum(minimum: Any) -> Any:
    value = checks.floats("minimum", minimum)
    if value.shape != () or not (is_traced(value) or np.isfinite(value)):
        raise ValueError(f"minimum must be one finite number, got {minimum!r}")
    return value if is_traced(value) else float(value)


def _finish_family(problem: Problem, family: InstanceFields) -> None:
    if family.minimum is not None:
        assign(problem, minimum=family.minimum.values)
    if family.start_rows is not None:
        problem.check_start("x0", family.start_rows.values)
    context = TraceContext(problem.space.rows, jnp.result_type(float))
    try:
        problem.for_each(lambda one: one.traced_by(context).sites)
    except TypeError as error:
        raise TypeError(
            "all instances run in one program, so the energy must use what it gets from each(...) "
            "only through jax.numpy, and not in an `if`, a shape or NumPy. To vary such a value, "
            "make it an axis of a jaxsa.Study"
        ) from error
