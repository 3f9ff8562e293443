%% Erlang's side of each workload. Reads "name size" lines, and answers "measure answer".
-module(peer_bench).
-export([serve/0]).

serve() ->
    io:format("ready~n"),
    loop().

loop() ->
    case io:fread("", "~a ~d") of
        {ok, [Name, Size]} ->
            {Measure, Answer} = run(Name, Size),
            io:format("~w ~w~n", [Measure, Answer]),
            loop();
        _ ->
            halt()
    end.

%% The one-thread rows get one scheduler, as their JavaScript sides get one thread.
run(tell, Count) ->
    erlang:system_flag(schedulers_online, 1),
    Adder = spawn(fun() -> adder(0.0) end),
    timer:tc(fun() -> tell(Adder, 0, Count), take(Adder) end);
run(ping_pong, Count) ->
    erlang:system_flag(schedulers_online, 1),
    Judge = self(),
    [Ping, Pong] = [spawn(fun() -> receive {partner, P} -> player(P, Judge, Count, 0.0) end end)
                    || _ <- [ping, pong]],
    Ping ! {partner, Pong},
    Pong ! {partner, Ping},
    timer:tc(fun() -> Ping ! message(0), receive done -> take(Ping) + take(Pong) end end);
run(Name, Size) when Name == thread_ring; Name == fork_join; Name == big; Name == banking ->
    erlang:system_flag(schedulers_online, 1),
    timer:tc(fun() -> savina(Name, Size) end);
run(skynet, Leaves) ->
    Root = self(),
    timer:tc(fun() -> spawn(fun() -> skynet(Root, 0, Leaves) end), receive Sum -> Sum end end);
run(idle, Count) ->
    Before = erlang:memory(processes_used),
    Adders = [spawn(fun() -> adder(0.0) end) || _ <- lists:seq(1, Count)],
    erlang:garbage_collect(),
    Bytes = erlang:memory(processes_used) - Before,
    {Bytes, lists:sum([begin Adder ! message(2), take(Adder) end || Adder <- Adders])}.

message(I) ->
    #{type => add, id => I, amount => I * 0.5,
      user => <<"user-", (integer_to_binary(I band 1023))/binary>>}.

tell(_, Count, Count) -> ok;
tell(Adder, I, Count) -> Adder ! message(I), tell(Adder, I + 1, Count).

take(Actor) ->
    Actor ! {take, self()},
    receive {total, Total} -> Total end.

adder(Total) ->
    receive
        #{amount := Amount} -> adder(Total + Amount);
        {take, From} -> From ! {total, Total}
    end.

player(Partner, Judge, Count, Total) ->
    receive
        #{id := Id, amount := Amount} ->
            case Id + 1 of
                Count -> Judge ! done;
                Next -> Partner ! message(Next)
            end,
            player(Partner, Judge, Count, Total + Amount);
        {take, From} ->
            From ! {total, Total}
    end.

skynet(Parent, First, 1) ->
    Parent ! First;
skynet(Parent, First, Leaves) ->
    Self = self(),
    Share = (Leaves + 9) div 10,
    Children = [spawn(fun() -> skynet(Self, First + At, min(Share, Leaves - At)) end)
                || At <- lists:seq(0, Leaves - 1, Share)],
    Parent ! lists:sum([receive Sum -> Sum end || _ <- Children]).

%% Each of Savina's workloads spawns its actors, stops them, and returns its answer.
savina(thread_ring, Hops) ->
    Judge = self(),
    Ring = [spawn(fun() -> receive {next, Next} -> ring(Place, Next, Judge) end end)
            || Place <- lists:seq(0, 99)],
    [Link ! {next, Next} || {Link, Next} <- lists:zip(Ring, tl(Ring) ++ [hd(Ring)])],
    hd(Ring) ! {pass, Hops, 0},
    stop(Ring, join(1));
savina(fork_join, Count) ->
    Judge = self(),
    Workers = [spawn(fun() -> worker(Count, 0, Judge) end) || _ <- lists:seq(1, 60)],
    fork(Workers, 0, Count),
    join(60);
savina(big, Pings) ->
    Judge = self(),
    Members = [spawn(fun() ->
                         receive {members, All} -> ping(Place, All, Place + 1, Pings, 0, Judge) end
                     end)
               || Place <- lists:seq(0, 119)],
    Table = list_to_tuple(Members),
    [Member ! {members, Table} || Member <- Members],
    stop(Members, join(120));
savina(banking, Count) ->
    Accounts = [spawn(fun() -> account(0) end) || _ <- lists:seq(1, 1000)],
    transfer(list_to_tuple(Accounts), 1, Count),
    join(Count),
    lists:sum([take(Account) * At || {At, Account} <- lists:zip(lists:seq(0, 999), Accounts)]).

join(Count) -> join(Count, 0).

join(0, Sum) -> Sum;
join(Left, Sum) -> receive {done, Part} -> join(Left - 1, Sum + Part) end.

stop(Actors, Answer) ->
    [exit(Actor, shutdown) || Actor <- Actors],
    Answer.

next_random(Seed) -> Seed * 48271 rem 16#7fffffff.

ring(Place, Next, Judge) ->
    receive
        {pass, 0, Sum} -> Judge ! {done, Sum};
        {pass, Hops, Sum} -> Next ! {pass, Hops - 1, Sum + Place}, ring(Place, Next, Judge)
    end.

fork(_, Count, Count) -> ok;
fork(Workers, Angle, Count) ->
    [Worker ! {work, Angle} || Worker <- Workers],
    fork(Workers, Angle + 1, Count).

worker(0, Sum, Judge) -> Judge ! {done, Sum};
worker(Left, Sum, Judge) ->
    receive
        {work, Angle} ->
            Sine = math:sin(Angle),
            worker(Left - 1, Sum + round(Sine * Sine * 1000), Judge)
    end.

ping(Place, Members, Seed, 0, Sum, Judge) ->
    Judge ! {done, Sum},
    member(Place, Members, Seed, 0, Sum, Judge);
ping(Place, Members, Seed, Left, Sum, Judge) ->
    Next = next_random(Seed),
    element(Next rem tuple_size(Members) + 1, Members) ! {ping, self()},
    member(Place, Members, Next, Left, Sum, Judge).

member(Place, Members, Seed, Left, Sum, Judge) ->
    receive
        {ping, From} -> From ! {pong, Place}, member(Place, Members, Seed, Left, Sum, Judge);
        {pong, Other} -> ping(Place, Members, Seed, Left - 1, Sum + Other, Judge)
    end.

transfer(_, _, 0) -> ok;
transfer(Accounts, Seed, Left) ->
    First = next_random(Seed),
    Second = next_random(First),
    Third = next_random(Second),
    From = First rem 800,
    To = From + 1 + Second rem (999 - From),
    element(From + 1, Accounts) ! {transfer, element(To + 1, Accounts), 1 + Third rem 1000, self()},
    transfer(Accounts, Third, Left - 1).

%% A fresh reference lets the receive skip the mail that was there before it.
account(Balance) ->
    receive
        {transfer, To, Amount, Teller} ->
            Ref = make_ref(),
            To ! {deposit, Amount, self(), Ref},
            receive {Ref, ok} -> Teller ! {done, 0} end,
            account(Balance - Amount);
        {deposit, Amount, From, Ref} ->
            From ! {Ref, ok},
            account(Balance + Amount);
        {take, From} ->
            From ! {total, Balance}
    end.
