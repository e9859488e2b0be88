"""Every tuning constant of the solvers, grouped by algorithm.

They are not options. Kernels are compiled with these values, so to try another, edit this file: the
kernels' cache notices, and the next run compiles again. `TOLERANCE`, to which a row must hold, is
part of the problem's statement, in `problem/stages.py`.
"""

from nnmpc_torch.compiled.jit import mark_compiled
from nnmpc_torch.problem.stages import TOLERANCE

mark_compiled(__name__)

# --------------------------------------------------------------------------------------------------
# The Riccati recursion and the QP (qp/)
# --------------------------------------------------------------------------------------------------

# A Cholesky pivot is raised to this share of its diagonal entry, since a smaller one is rounding.
# Raising it regularises ill-conditioned problems more, and makes their steps less accurate.
LEAST_PIVOT = 1e-15
# A row counts as dependent on the active rows if the squared sine of its angle to their span is
# below this. Raising it treats nearly parallel rows as conflicting.
QP_DEPENDENT_ROW = 1e-20
# A normal is projected a second time if less than this share of its squared length is left. Raising
# it keeps the basis more orthogonal, at the cost of more passes.
QP_REORTHOGONALISE = 0.01
# A multiplier that falls more slowly than this blocks no step. Raising it drops fewer rows, and
# lets multipliers go further below zero.
QP_LEAST_RATE = 1e-13
# A proved distance allows for this relative rounding in a sum of levels. Raising it makes the bound
# safer and weaker.
QP_ROUNDING = 1e-13
# Every QP may take this many steps before it is taken to cycle. Raising it gives up later.
QP_BASE_STEPS = 50
# A QP may take this many more steps for each variable. Raising it gives up later.
QP_STEPS_PER_VARIABLE = 10
# The clock is read once in this many steps. Raising it overruns a time limit further.
QP_STEPS_PER_CLOCK = 16
# The primal-dual method is used if the last solution had more active rows than this. Raising it
# saves factorisations, and adds more rows one by one.
QP_LEAST_CROWD = 14
# That number grows by this for each state and input, since they make a factorisation dearer.
QP_CROWD_PER_ENTRY = 0.15
# Without such a guess, the dual method may reach this many times that number. Raising it calls on
# the interior-point method later.
QP_COLD_CROWD = 2
# It is not tried if this many rows are exceeded for each that it may add. Raising it tries it more.
QP_EXCEEDED_PER_ACTIVE = 2
# An active row's weight is this times the cost's largest, each on its typical size. Raising it
# takes fewer refinements, and leaves the factors fewer digits.
QP_STIFFNESS = 1e7
# A pooled row has this share of that weight, since its size is a hundredth of its typical one.
QP_POOLED_STIFFNESS = 1e-4
# An active row may miss its bound by this share of its size. Raising it takes fewer refinements.
QP_ACTIVE_MISS = 1e-3 * TOLERANCE
# This many steps on the same factors may follow the first. Raising it gives up later on active rows
# that are nearly dependent.
QP_MOST_REFINEMENTS = 12
# The primal-dual method has this many factorisations. Raising it calls on the interior-point method
# less often, and later.
QP_MOST_ROUNDS = 14
# Its steps are full in at most this many rounds. Raising it lets a cycle go on for longer.
QP_FULL_ROUNDS = 8
# They are full while a round changes at most this many rows. Raising it takes bolder steps, which
# can lose a good guess.
QP_FEW_CHANGES = 16
# They are also full while it changes at most this share of the number before. Raising it does the
# same.
QP_QUICK_FALL = 0.7
# A line search makes a few changes at a time, so it is not tried on more than this many. Raising it
# calls on the interior-point method later.
QP_HOPELESS_CHANGES = 80
# Its line search halves the interval this often, since a stiff row is active over very little.
QP_BISECTIONS = 50
# The interior-point method starts with this share of each row's size as its least room. Raising it
# starts further from the limits.
BARRIER_FIRST_ROOM = 0.1
# That share is also at least this times the worst scaled excess. Raising it does the same.
BARRIER_ROOM_OVER_EXCESS = 0.3
# Its products start at this times the cost for each row. A start that is too low takes many short
# steps, and one that is too high only a few long ones.
BARRIER_FIRST_PRODUCT = 1e3
# That cost is at least this share of its largest weight. Raising it matters only near the target.
BARRIER_LEAST_COST = 1e-6
# A row yields by at least this share of what it does as an equality. Raising it keeps more digits
# in the factors, and shortens the last steps.
BARRIER_COMPLIANCE = 1e-3
# A step goes this share of the way to where a number would be zero. Raising it is bolder.
BARRIER_STEP_SHARE = 0.99
# The rows' states count once products and residuals have fallen to this share. Raising it hands
# over sooner, with more of them wrong.
BARRIER_CLEAR = 1e-5
# The QP is taken to be infeasible if the products grow by this factor. Raising it gives up later.
BARRIER_DIVERGED = 1e6
# It takes at most this many steps. Raising it leaves fewer hard QPs to the dual method.
BARRIER_MOST_STEPS = 40

# --------------------------------------------------------------------------------------------------
# Gauss–Newton SQP (sqp/). A gain is a fall in cost, relative to the size of the cost.
# --------------------------------------------------------------------------------------------------

# On a piecewise-linear network, SQP has converged once the QP promises no more than this gain.
# Raising it stops sooner, further from the optimum.
SQP_CONVERGED_GAIN = 1e-13
# This takes its place on a smooth network, where steps converge only linearly. Raising it stops
# sooner, further from the optimum.
SQP_CONVERGED_GAIN_SMOOTH = 1e-10
# A shortened step that gains less than this has stalled. Raising it starts the walk across kinks
# sooner.
SQP_STALLED_GAIN = 1e-5
# A local optimum replaces a plan that tolerances have made cheaper by up to this share. Raising it
# prefers converged plans to cheaper ones.
SQP_SAME_COST = 1e-8
# One run takes at most this many Gauss–Newton steps. Raising it lets slow runs go on for longer
# before they walk across kinks.
SQP_MOST_STEPS = 40
# This many steps of feasibility restoration may follow those. Raising it tries for longer to find a
# plan that holds.
SQP_LAST_RESTORATIONS = 6
# The line search tries this many lengths, each half of the last. Raising it accepts shorter steps,
# at one rollout each.
SQP_STEP_LENGTHS = 7
# A step is taken if it achieves this share of the fall in merit that the QP promised (Armijo's
# rule). Raising it shortens more steps.
SQP_SUFFICIENT_DECREASE = 0.1
# Feasibility restoration tries to leave each of these shares of the scaled violation, in turn.
# Raising them asks for less progress in a step.
SQP_RESTORATION_SHARES = (0.0, 0.3, 0.7, 0.9, 0.98)
# The merit's penalty is at least this times the sum of the hard rows' multipliers. Raising it
# favours feasibility over cost, and shortens steps.
SQP_PENALTY_OVER_MULTIPLIERS = 2.0
# The penalty is also at least this share of the last one. Raising it lets the penalty fall more
# slowly.
SQP_PENALTY_MEMORY = 0.5
# The penalty is also at least this share of the cost. Raising it gives more weight to rows that the
# QP did not find active.
SQP_LEAST_PENALTY = 1e-3
# A step that breaks a row on the network gets at most this many second-order corrections. Raising
# it makes more steps hold, at one rollout each.
SQP_MOST_CORRECTIONS = 3
# The last step under a cap gets this many, if there is no plan without it. Raising it leaves fewer
# solves without a plan, and makes those slower.
SQP_LAST_CORRECTIONS = 8
# A correction tightens a row by this times its excess. Raising it needs fewer corrections, and
# leaves the plan further inside the limit.
SQP_CORRECTION_BACK_OFF = 1.5
# It also leaves each missed row this share of the worst scaled excess as room. Raising it does the
# same.
SQP_CORRECTION_ROOM = 0.25
# Before a last step is rolled out, its active rows back off by this times the last rollout's miss.
# Raising it needs fewer corrections, and leaves plans further inside their limits.
SQP_MARGIN_OVER_MISS = 4.0
# They back off by at most this share of their size. Raising it does the same after large steps.
SQP_WIDEST_MARGIN = 2e-3
# A shifted plan is the start of SQP if its scaled violation is at most this. Raising it trusts
# rollouts that have strayed further from the last plan.
SQP_MENDABLE_VIOLATION = 0.5
# Rollouts are dear if a stage's multiplications exceed this times the cube of its states and
# inputs. Raising it rolls the shifted plan out first on larger networks.
SQP_DEAR_ROLLOUT = 2
# A state that is further than this from the last plan's, in typical sizes, has been disturbed.
# Raising it rolls the shifted plan out first after larger errors.
SQP_LEAST_DISTURBANCE = 1e-6
# Scaled violations within this share of each other count as equal. Raising it lets the cost decide
# between more of the least violating plans.
SQP_SAME_VIOLATION = 0.01
# This many fixed guesses are tried when no plan is found. Raising it finds more plans, and makes a
# failing solve slower.
SQP_RESTARTS = 12
# Kinks are held to this scaled violation, more tightly than limits, so that the rollout of a linear
# region's plan has the same states. Raising it lets the two drift apart.
SQP_KINK_TOLERANCE = 0.01 * TOLERANCE
# An infeasible QP has its conflicting rows relaxed at most this often for each stage. Raising it
# resolves more conflicts before giving up.
SQP_RELAXATIONS_PER_STAGE = 4
# Conflicting rows are relaxed by this times the least that would do. Raising it leaves the QP more
# room, and the plan a larger violation.
SQP_RELAXATION_MARGIN = 1.001
# The QP has room for this many kinks for each state and input of the plan. Raising it takes more
# memory, and lets fewer walks fail for lack of room.
SQP_KINKS_PER_VARIABLE = 8
# The walk across kinks may spend this many multiplications on passes through the network. Raising
# it allows longer walks on large networks.
SQP_WALK_WORK = 300_000
# A walk may always make this many moves. Raising it allows longer walks on the largest networks.
SQP_FEWEST_MOVES = 4
# A walk never makes more moves than this. Raising it allows longer walks on small networks.
SQP_MOST_MOVES = 200
# The layer's walks may make this many moves, since a gradient needs a local optimum. Raising it
# withholds fewer gradients.
SQP_THOROUGH_MOVES = 5000
# SQP converges to rounding if a rollout takes fewer multiplications than this, and is inexact
# otherwise. Raising it solves larger problems exactly, and more slowly.
SQP_CHEAP_ROLLOUT = 20_000
# Inexact SQP stops once a step gains less than a rollout's multiplications divided by this. Raising
# it takes more steps.
SQP_WORK_PER_GAIN = 4e8
# A step that gains this much never stops inexact SQP. Raising it stops sooner on the largest
# networks.
SQP_COARSEST_GAIN = 1e-3
# Under a cap on iterations, this many of the first are damped. Raising it makes more steps careful,
# and convergence slower.
DAMPED_ITERATIONS = 3
# The damping is this share of the curvature's size, whose terms partly cancel. Raising it shortens
# the steps.
DAMPING_SHARE = 0.5
# Each rollout leaves this share of what the earlier ones showed. Raising it adapts more slowly.
DAMPING_MEMORY = 0.9
# A rollout counts until its mean squared scaled distance passes this. Raising it lets an unstable
# plant's rollout count for longer.
DAMPING_FARTHEST = 4.0
# A stage is not looked at if it would add less than this share to the distances. Raising it saves
# time in a loop that has nearly settled.
DAMPING_NEAREST = 1e-4
# A damping below this share of the cost's weights is left out. Raising it makes more steps exact.
DAMPING_NEGLIGIBLE = 1e-3

# --------------------------------------------------------------------------------------------------
# Branch and bound (branch_and_bound/). Work is counted in estimated multiplications.
# --------------------------------------------------------------------------------------------------

# Enclosures and bounds are padded by this share of the terms that they sum, for rounding. Raising
# it makes them safer and looser.
BOUND_ROUNDING = 1e-13
# A solve without a budget may spend this much work on nodes: some tens of milliseconds at any size.
# Raising it closes more gaps, and takes longer.
SEARCH_DEFAULT_WORK = 2e8
# Such a solve has at most this many nodes. Raising it searches small problems for longer.
SEARCH_DEFAULT_MOST_NODES = 3000
# If it can afford fewer nodes than this, which never close a gap, it solves none. Raising it skips
# the search on smaller problems.
SEARCH_DEFAULT_FEWEST_NODES = 3
# Enclosing one smooth neuron counts as this much work. Raising it gives smooth networks fewer
# nodes.
SEARCH_WORK_PER_SMOOTH_NEURON = 200
# Where work stands for time, every node counts as this much more. Raising it expects fewer nodes
# within a time limit, and gives the Lagrangian bound more work under `max_nodes`.
SEARCH_WORK_PER_NODE = 5e4
# A problem is small if the default budget affords this many nodes. Its gap often closes suddenly,
# so its search is never given up. Raising it gives up on more problems.
SEARCH_SMALL_NODES = 2000
# A problem is also small if a node's QP has at most this many variables. Raising it gives up on
# fewer problems.
SEARCH_SMALL_VARIABLES = 16
# A default search that gives up with a wider gap than this is skipped in the next warm solves.
# Raising it skips fewer searches.
SEARCH_USELESS_GAP = 0.05
# It is skipped in this many solves. Raising it makes a loop faster, and its bounds rarer.
SEARCH_SKIPPED_SOLVES = 7
# On a small problem the search has this many nodes before the Lagrangian bound has its turn.
# Raising it leaves that bound less time.
SEARCH_HEAD_START = 1500
# The open nodes may take this many bytes. A search that fills them stops with its true gap. Raising
# it lets long searches go on.
SEARCH_MEMORY = 128 * 2**20
# A node is solved again, and not split, if shrinking leaves less than this share of the side to
# split. Raising it splits less often.
SEARCH_WORTH_SHRINKING = 0.9
# A split moves this share of the way from the middle to the QP's point. Raising it makes the
# children tighter there, and less even in size.
SEARCH_SPLIT_LEAN = 0.25
# From this node on, SQP restarts from the QP's point at each power of two. Raising it looks for
# other basins later.
SEARCH_FIRST_RESTART = 16
# The search aims for this share of the gap that was asked for. Raising it to 1 would let rounding
# leave the gap open.
SEARCH_GAP_SHARE = 0.999
# A search is on course if its gap is below this after one node, and then falls quickly. Raising it
# gives up less often.
SEARCH_PROMISING_GAP = 0.3
# To fall quickly is to fall by this factor at each node. Raising it gives up later.
SEARCH_QUICK_FALL = 0.5
# A search is also on course if its gap would close within the budget, were it to fall as this power
# of the nodes. Raising it gives up less often.
SEARCH_CLOSING_POWER = 1.7
# A node has at most this many rounds of cuts. Raising it gives tighter and slower nodes.
NODE_CUT_ROUNDS = 6
# A round of cuts must promise this share of the gap. Raising it adds fewer cuts.
NODE_WORTH_CUTTING = 0.02
# Making the QP strictly convex may cost the bound this share of its tolerance. Raising it
# conditions the QP better, and weakens the bound.
NODE_RIDGE = 0.05
# The factors are accurate if every pivot exceeds this share of its diagonal entry. Raising it makes
# the ridge grow more often.
NODE_LEAST_PIVOT = 1e-9
# While they are not, the ridge grows by this factor. Raising it needs fewer tries, and may weaken
# the bound more.
NODE_RIDGE_GROWTH = 100.0
# This many ridges are tried. Raising it leaves fewer ill-conditioned nodes without a bound.
NODE_RIDGE_TRIES = 12
# The most that a box can cost is padded by this share of its terms, for rounding. Raising it proves
# boxes empty later.
NODE_CEILING_MARGIN = 0.01
# Each side of a box is shrunk in this many steps. Raising it gives smaller boxes, and slower nodes.
NODE_SHRINK_STEPS = 3
# A shrunk side reaches this times as far as it must, for rounding. Raising it shrinks less.
NODE_SHRINK_MARGIN = 1.001
# A band's width has this weight in the branching score, besides its costate. Raising it splits wide
# bands even where the QP does not exploit them.
NODE_SCORE_OF_WIDTH = 0.3
# A band's effect on the next state has this weight, which decides only if the QP was not solved.
# Raising it lets that effect compete with the costate.
NODE_SCORE_WITHOUT_QP = 1e-9

# --------------------------------------------------------------------------------------------------
# Lagrangian decomposition (lagrangian/): its budget and its rounds
# --------------------------------------------------------------------------------------------------

# The Lagrangian bound is tried only with a budget of at least this much work. Raising it leaves
# more budgets to the search alone.
DUAL_LEAST_WORK = 2e7
# A second is planned as this much work. Raising it plans for a faster machine, but moves no
# deadline.
WORK_PER_SECOND = 4e9
# Bounding any box counts as this much work. Raising it bounds fewer boxes within a budget.
DUAL_WORK_PER_BOX = 5000
# Each smooth neuron adds this much to a box. Raising it bounds fewer boxes of smooth networks.
DUAL_WORK_PER_SMOOTH_NEURON = 1500
# A box also counts as this many passes through the network. Raising it bounds fewer boxes of large
# networks.
DUAL_PASSES_PER_BOX = 1.5
# Each of the network's inputs adds this many passes. Raising it bounds fewer boxes of large plants.
DUAL_PASSES_PER_INPUT = 0.17
# In a step of dual ascent, each point that the local search visits counts as this much work.
# Raising it takes fewer steps within a budget.
DUAL_WORK_PER_POINT = 1700
# A point also counts as this many passes through the network, in which idle neurons cost nothing.
# Raising it takes fewer steps on large networks.
DUAL_PASSES_PER_POINT = 0.4
# Each pair of a stage's multipliers adds this much to a step. Raising it takes fewer steps on large
# plants.
DUAL_WORK_PER_PAIR = 55
# A relative gap g is expected to need this many boxes for each stage, divided by g. A larger budget
# is planned as if it were that. Raising it prepares for longer before a wide gap is proved.
DUAL_BOXES_PER_GAP = 100
# This share of the budget goes to finding the reachable boxes. Raising it gives smaller boxes, and
# leaves less for the rounds.
DUAL_SHARE_FOR_BOXES = 0.2
# A cold solve spends at most this share on ascent before its trial proof. Raising it makes the
# trial more telling on large problems.
DUAL_SHARE_BEFORE_TRIAL = 0.15
# It takes at most this many steps there, and a budget that affords fewer is not used. Raising it
# needs a larger budget.
DUAL_STEPS_BEFORE_TRIAL = 8
# The trial proof has this share. Raising it predicts the proofs better, and leaves less for them.
DUAL_SHARE_FOR_TRIAL = 0.03
# The first round has the work of this many steps. Raising it gives the first bound later.
DUAL_FIRST_ROUND = 500
# Each round is this times as long as the last. Raising it gives fewer rounds.
DUAL_ROUND_GROWTH = 3.0
# This share of a round goes to ascent, and the rest to the proof. Raising it gives better
# multipliers, and larger stage gaps.
DUAL_ASCENT_SHARE = 0.35
# This takes its place in the last round. Raising it shortens the last proof.
DUAL_ASCENT_SHARE_LAST = 0.17
# Once there is a bound, a round starts only if this share of the budget is left. Raising it hands
# back to the search sooner.
DUAL_WORTH_A_ROUND = 0.2
# A round restarts SQP from this many chains of minimisers. Raising it finds more basins, and leaves
# less time for ascent.
DUAL_RESTARTS = 3
# SQP restarts only if the budget has the work of this many steps left. Raising it leaves more of
# a short budget to the proof.
DUAL_STEPS_FOR_RESTARTS = 50
# SQP restarts only while the multipliers leave this relative gap. Raising it restarts less often.
DUAL_WORTH_RESTARTING = 1e-3
# A proof ends once its stage gaps are within this share of the gap that the multipliers leave.
# Raising it gives quicker and weaker proofs.
DUAL_PROOF_TOLERANCE = 0.1
# It also ends once they are within this share of what the multipliers spare of the gap that was
# asked for. Raising it to 1 would let a newly found point leave that gap open.
DUAL_SHARE_OF_SPARE = 0.9
# A finished round that leaves this share of the gap is the last. Raising it goes on for longer.
DUAL_STALLED_ROUND = 0.9
# Stage gaps are expected to fall with this times the power that the trial shows. Raising it expects
# proofs to lose less.
DUAL_PROOF_SPEED_UP = 1.5
# The multipliers are charged this share of the expected stage gaps. Raising it gives smaller
# multipliers, which are easier to prove.
DUAL_GAP_CHARGE = 0.8
# The squares' resolution is this times the share of the cost that proofs are expected to lose.
# Raising it gives smaller squares where proofs are hard.
DUAL_RESOLUTION_OF_LOSS = 0.3
# It is at least this after the trial. Raising it starts with smaller squares where proofs are easy.
DUAL_FIRST_RESOLUTION = 3e-3
# After a proof, the charges and the resolution move towards where the stage gaps are this share of
# the gap. Raising it allows larger multipliers.
DUAL_WANTED_LOSS = 0.35
# They are multiplied by at least this. Raising it refines more slowly.
DUAL_RESOLUTION_LEAST_FACTOR = 0.6
# They are multiplied by at most this. Raising it coarsens more quickly.
DUAL_RESOLUTION_MOST_FACTOR = 2.0
# The resolution stays above this. Raising it keeps the squares smaller.
DUAL_FINEST_RESOLUTION = 1e-4
# The resolution starts at this, and stays below. Raising it lets hard proofs suppress the squares
# further.
DUAL_COARSEST_RESOLUTION = 0.3

# --------------------------------------------------------------------------------------------------
# Lagrangian decomposition: dual ascent. The softness is the soft minimum's temperature.
# --------------------------------------------------------------------------------------------------

# A model with more states than this gets no squares. Raising it tightens the bound of larger
# models, and slows each step.
ASCENT_MOST_SQUARED_STATES = 16
# A cold solve starts at this softness, relative to a stage's share of the cost. Raising it takes
# longer first steps, on a less exact bound.
ASCENT_COLD_SOFTNESS = 0.15
# A warm solve starts at this softness. Raising it moves further from the last multipliers.
ASCENT_WARM_SOFTNESS = 0.05
# The softness stays above this. Raising it limits how tight the bound can become.
ASCENT_LEAST_SOFTNESS = 1e-5
# The softness is lowered after a step that promises fewer softnesses than this for each stage.
# Raising it lowers the softness sooner.
ASCENT_STALLED_STEP = 0.3
# It is then multiplied by this. Raising it lowers the softness more slowly.
ASCENT_COOLING = 0.7
# It is not lowered below this share of a stage's part of the gap. Raising it keeps the minimum
# softer while the gap is wide.
ASCENT_SOFTNESS_OF_GAP = 0.1
# A stage's cost is taken to curve across its box by at least this share of itself. Raising it damps
# the steps less along directions that cost nothing.
ASCENT_LEAST_CURVATURE = 0.03
# This relative ridge keeps the Newton system definite. Raising it shortens the steps.
ASCENT_RIDGE = 1e-10
# These lengths of a step are tried in turn, while they gain. Raising them tries bolder steps.
ASCENT_STEP_LENGTHS = (2.0, 1.0, 0.5, 0.2, 0.06, 0.015)
# A cold solve starts with this damping. Raising it shortens the first steps.
ASCENT_COLD_DAMPING = 1.0
# A warm solve starts with this damping. Raising it shortens the first steps.
ASCENT_WARM_DAMPING = 0.03
# The damping stays above this. Raising it shortens the last steps.
ASCENT_LEAST_DAMPING = 1e-5
# The damping stays below this. Raising it allows shorter steps after losses.
ASCENT_MOST_DAMPING = 100.0
# A good step multiplies the damping by this. Raising it lengthens the steps more slowly.
ASCENT_DAMPING_AFTER_GAIN = 0.5
# A step that loses multiplies the damping by this. Raising it shortens the steps more quickly.
ASCENT_DAMPING_AFTER_LOSS = 1.5
# A charge's kink at zero is rounded over this many softnesses. Raising it lets multipliers leave
# zero more easily.
ASCENT_CHARGE_ROUNDING = 0.1
# This relative weight holds a row's multiplier at zero. Raising it holds it more exactly, and
# conditions the system worse.
ASCENT_PINNING_WEIGHT = 1e8
# The multipliers to hold are chosen at most this often in a step. Raising it gives better and
# slower steps.
ASCENT_PINNING_ROUNDS = 5

# --------------------------------------------------------------------------------------------------
# Lagrangian decomposition: the pool of points near each stage's minimum
# --------------------------------------------------------------------------------------------------

# Each stage keeps this many points. Raising it estimates the bound better, and slows each step.
# Saved controllers hold the points, so they depend on it.
POOL_POINTS = 64
# An exploration starts from one good point for each of these, with that share of its entries drawn
# afresh. Raising them explores further away.
POOL_MUTATIONS = (0.0, 0.4, 1.0)
# Each new point takes this many steps downhill. Raising it finds minima more exactly, and more
# slowly.
POOL_LOCAL_STEPS = 8
# Draws reach beyond the box by this share of a side, since minima often lie on its faces. Raising
# it puts more points there.
POOL_OVERHANG = 0.2
# Points that are this many softnesses above the minimum all count as equally poor. Raising it picks
# poor points less often.
POOL_FAR = 30.0
# Each step leaves this share of a point's record of use. Raising it keeps old points for longer.
POOL_USE_DECAY = 0.85
# A new point starts with this record. Raising it keeps new points for longer.
POOL_FIRST_USE = 0.05
# In a chain of points, a jump across a whole box has this penalty. Raising it gives chains that
# obey the dynamics better.
POOL_JUMP_PENALTY = 5.0
# Each point's score in a chain has noise of this size. Raising it gives more varied chains.
POOL_CHAIN_NOISE = 0.3

# --------------------------------------------------------------------------------------------------
# Lagrangian decomposition: each stage's box, and the proof of its minimum
# --------------------------------------------------------------------------------------------------

# Each end of a state's reachable range is sought to this share of the range. Raising it gives
# looser boxes sooner.
REACH_TOLERANCE = 0.005
# The search for one end bounds at most this many boxes. Raising it gives tighter ranges, if the
# budget allows.
REACH_MOST_BOXES = 200
# This many stages share what is left of the budget, since the early ones matter most. Raising it
# spreads the budget more evenly.
REACH_LOOKAHEAD = 5
# The searches end at a stage whose states all keep this share of their range. Raising it goes on to
# later stages.
REACH_USELESS_SHARE = 0.98
# A box reaches this times as far as the cost allows, for rounding. Raising it loosens the boxes.
REACH_MARGIN = 1.001
# This ridge makes a weight with a unit diagonal invertible, to more digits than that margin.
# Raising it loosens the boxes.
REACH_RIDGE = 1e-8
# The open boxes of all stages may take this many bytes. A stage that fills its share keeps its true
# bound. Raising it lets long proofs go on.
STAGE_MEMORY = 64 * 2**20
# After this many splits the stages are compared, and a point is tried. Raising it shares the work
# out more coarsely.
STAGE_SPLITS_PER_TURN = 4
# In that comparison a stage counts this many boxes more than it has had. Raising it shares the
# first boxes out by the stage gaps alone.
STAGE_FIRST_BOXES = 20
# A proof aims for this share of the gap that would be left, were it to fall with the square of the
# budget. Raising it clips boxes more, and may end the proof before its budget does.
STAGE_AMBITION = 0.7
# A local search starts with this trust radius, relative to the box. Raising it takes bolder first
# steps.
STAGE_FIRST_RADIUS = 0.25
# After a gain, the radius is this times the step. Raising it lengthens the steps more quickly.
STAGE_RADIUS_AFTER_GAIN = 1.5
# After a loss, the radius is this times the step. Raising it shortens the steps more slowly.
STAGE_RADIUS_AFTER_LOSS = 0.3
# The local search ends with a relative step this short. Raising it ends sooner.
STAGE_LEAST_STEP = 1e-7
# The tangents are turned at most this often on one box. Raising it gives tighter and slower bounds.
STAGE_TURNS = 2
# A turn must be able to gain this share of what the bound lacks. Raising it turns less often.
STAGE_WORTH_TURNING = 0.3
# A ReLU's tangent turns this times as far as would just gain that. Raising it turns further.
STAGE_TURN_OVERSHOOT = 3.0
# The step of a turn is at most this. Raising it lets tangents swing from one end to the other.
STAGE_LONGEST_TURN = 1.5
# A square's tangent moves this share of the way to the minimiser. Raising it may overshoot.
STAGE_SQUARE_TURN = 0.5
# Each turn is this times as long as the last. Raising it keeps later turns bold.
STAGE_TURN_DECAY = 0.7
# The errors of the squares' lines have this weight in the branching score, against those of the
# neurons. Raising it splits states more often.
STAGE_SCORE_OF_SQUARES = 0.6
# The neurons after the first layer have this weight, since part of their range is that layer's
# error. Raising it splits more for their sake.
STAGE_SCORE_OF_LATER_LAYERS = 0.5
# A pivot is at least this share of its diagonal entry, since a weight may be singular. Raising it
# shortens Newton's steps.
BOX_QP_RIDGE = 1e-10
# The search ends once no entry moves by this share of its side. Raising it gives a weaker bound
# sooner.
BOX_QP_TOLERANCE = 1e-10
# The search has this many steps, and two more for each entry. Raising it tightens the bound under
# strongly coupled weights.
BOX_QP_BASE_STEPS = 4

# --------------------------------------------------------------------------------------------------
# The interior-point method of lr and elr (relaxation/)
# --------------------------------------------------------------------------------------------------

# A solve ends at this relative gap. Raising it saves iterations, and gives less exact plans.
INTERIOR_ACCURACY = 1e-9
# This takes its place in the layer. Raising it blurs the active set, so that more gradients are
# withheld.
INTERIOR_THOROUGH_ACCURACY = 1e-13
# Clarabel's plan is refused if a neuron's range exceeds this many typical sizes, since its
# tolerance is relative to that range. Raising it accepts coarser plans.
CLARABEL_WIDEST_NEURON = 1e4
# A smooth neuron's rows have at least this typical size, however narrow its range. Raising it holds
# those rows less tightly.
INTERIOR_LEAST_ROW_SIZE = 1e-3
# The first point is this many typical sizes inside the limits. Raising it starts further from a
# target that lies on a limit.
INTERIOR_START_IN_LIMITS = 0.2
# Its activations are this share of the way from their envelope's floor to its roof. Raising it
# starts nearer the roof.
INTERIOR_START_IN_ENVELOPE = 0.6
# Its slacks are at least this many typical sizes. Raising it starts better centred, and less
# feasible.
INTERIOR_FIRST_SLACK = 0.1
# This share of the cost's scale is added to its duality gap. Raising it starts with larger
# multipliers.
INTERIOR_FIRST_GAP = 0.01
# This proximal term on the multipliers caps each row's weight. Raising it conditions the system
# better, and slows the last iterations.
INTERIOR_PROXIMAL = 1e-10
# Moving a neuron by its size counts for at least this share of the cost. Raising it magnifies
# rounding less, and makes steps less exact.
INTERIOR_LEAST_STIFFNESS = 1e-12
# A step aims for at least the cube of this times the present gap. Raising it takes more, and safer,
# steps.
INTERIOR_LEAST_CENTRING = 0.01
# After a shorter predictor than this, the corrector's second-order term is scaled down. Raising it
# does so more often.
INTERIOR_TRUSTED_STEP = 0.3
# A step goes this share of the way to the boundary. Raising it converges faster, and risks jamming.
INTERIOR_TO_BOUNDARY = 0.99
# A predictor is long if it exceeds this. Raising it makes fewer steps bold.
INTERIOR_LONG_STEP = 0.9
# After a long predictor, a step goes this share of the way. Raising it speeds up the last
# iterations, and risks jamming.
INTERIOR_TO_BOUNDARY_LONG = 0.9995
# A solve has this many iterations. Raising it hands over to Clarabel later.
INTERIOR_MOST_ITERATIONS = 80
# Gaps are relative to the cost plus this share of its scale. Raising it ends sooner near the
# target.
INTERIOR_NEGLIGIBLE_COST = 1e-8
# A lower bound is worked out from this relative gap on. Raising it spends more passes on bounds.
INTERIOR_WORTH_PROVING = 1e-8
# A solve that stalls counts as solved if it has proved this relative gap. Raising it accepts less
# exact plans.
INTERIOR_ACCEPTABLE_GAP = 1e-6
# From then on, a step stalls if it leaves more than this share of the gap. Raising it goes on for
# longer.
INTERIOR_STALLED_STEP = 0.3
# The solve ends after this many stalled steps in a row. Raising it goes on for longer.
INTERIOR_PATIENCE = 2
# From this iteration on, infeasibility is tested for after each short step. Raising it saves tests,
# and proves infeasibility later.
INTERIOR_FIRST_INFEASIBILITY_TEST = 4
# A step is short if it is below this. Raising it tests more often.
INTERIOR_SHORT_STEP = 0.7
# From this iteration on, infeasibility is tested for after every step. Raising it saves tests, and
# may prove infeasibility later.
INTERIOR_ALWAYS_TEST_FROM = 13
# Convergence is judged on boxes that are cut at this many typical sizes, since a box's width
# magnifies any rounding in a slope. Raising it lets a limit of 1e9, which stands for none, spoil
# the test.
INTERIOR_REACH = 1e4
# A bound on the cost allows for this relative rounding. Raising it makes the bound safer and
# weaker.
INTERIOR_ROUNDING = 1e-16

# --------------------------------------------------------------------------------------------------
# Outside solvers (mip.py, formulation.py)
# --------------------------------------------------------------------------------------------------

# The outside solver sees the cost scaled to this size. Raising it makes that solver's absolute
# tolerances matter less, and its numbers larger.
MIP_OBJECTIVE_SIZE = 100.0
# Its bound is discarded if it exceeds a checked plan's cost by more than this share. Raising it
# trusts the solver further.
MIP_BOUND_TOLERANCE = 1e-5
# A range of more than this many typical sizes does not set its variable's unit. Raising it lets
# wide limits coarsen the plan.
PROGRAM_WIDEST_RANGE = 1e4
# Outside solvers are not asked from a state beyond this many typical sizes. Raising it lets them
# call feasible problems infeasible.
PROGRAM_FURTHEST_STATE = 1e9

# --------------------------------------------------------------------------------------------------
# Gradients (sensitivity/)
# --------------------------------------------------------------------------------------------------

# Conjugate gradients end at this relative residual. Raising it gives less exact gradients sooner.
CG_TOLERANCE = 1e-13
# They have failed if they end above this relative residual. Raising it passes on less exact
# gradients.
CG_ACCEPTABLE_RESIDUAL = 1e-8
# A plan is made stationary in at most this many Newton steps. Raising it withholds fewer gradients.
POLISH_MOST_STEPS = 20
# Those steps end once the plan is within this many typical sizes of its QP's optimum. Raising it
# ends sooner.
POLISH_TOLERANCE = 1e-12
# The stationary plan may cost this share more than one that holds only within tolerances. Raising
# it accepts dearer plans.
POLISH_SAME_COST = 1e-6
# A plan has no derivative if it is more than this many typical sizes from its QP's optimum. Raising
# it differentiates plans that have not converged.
STATIONARY_DISTANCE = 1e-5
# Each row's relative weight in the factors is held between a floor and 1 / compliance. These pairs
# of (compliance, floor) are tried in turn. Raising either gives stabler factors, which need more
# refinement.
ADJOINT_REGULARISATIONS = (
    (1e-8, 1e-9),
    (1e-11, 1e-9),
    (1e-12, 1e-12),
    (1e-6, 1e-7),
    (1e-12, 1e-16),
)
# Iterative refinement has at most this many rounds with each pair. Raising it needs fewer
# factorisations.
ADJOINT_MOST_REFINEMENTS = 20
# Refinement ends with a relative correction this small. Raising it ends sooner, and fails the next
# check more often.
ADJOINT_TOLERANCE = 1e-7
# A derivative is passed on only if its relative residual is within this. Raising it passes on less
# exact gradients.
ADJOINT_ACCEPTABLE_RESIDUAL = 1e-6
# At most this share of a derivative may come from rows that are neither active nor idle. Raising it
# passes on gradients nearer to a change of the active set.
ADJOINT_MOST_BLUR = 3e-5
# Residuals are relative to the direction plus this share of the one that the stiffest weight alone
# would give. Raising it checks small gradients less strictly.
ADJOINT_NEGLIGIBLE_MOVE = 1e-3

# --------------------------------------------------------------------------------------------------
# Explaining a solve (diagnosis.py, iteration_log.py)
# --------------------------------------------------------------------------------------------------

# No horizon beyond this is tried, to suggest one that reaches the terminal set. Raising it makes
# that error slower to appear.
DIAGNOSIS_LONGEST_HORIZON = 128
# The log of a solve keeps this many rows: the first ones, and the last. Raising it shows more of a
# long solve.
LOG_ROWS = 200
